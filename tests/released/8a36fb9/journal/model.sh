# Answers y = a^2 at both sample times, and logs each value of a that it is asked for.
while read -r request; do
    a=${request##*'"a":'}
    a=${a%%[,\}]*}
    echo "$a" >>asked.txt
    awk -v a="$a" 'BEGIN { printf "{\"outputs\": {\"y\": [%.17g, %.17g]}}\n", a * a, a * a }'
done

//! The conditional value at risk: the largest mean of some values in which none has more than its share.

/// The mean, and the least value that has a part in it. The shares add up to 1 or more.
pub fn tail_mean(values: &[f64], shares: &[f64]) -> (f64, f64) {
    let mut order: Vec<usize> = (0..values.len()).filter(|&i| shares[i] > 0.0).collect();
    order.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
    let (mut left, mut mean, mut least) = (1.0, 0.0, 0.0);
    for i in order {
        let share = shares[i].min(left);
        (left, mean, least) = (left - share, mean + share * values[i], values[i]);
        if left <= 0.0 {
            break;
        }
    }
    (mean, least)
}

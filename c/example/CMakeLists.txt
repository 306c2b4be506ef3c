# With the library installed under PREFIX:
#
#   cmake -S . -B build -DCMAKE_PREFIX_PATH=PREFIX && cmake --build build && build/tank tank.toml

cmake_minimum_required(VERSION 3.16)
project(tank C)
set(CMAKE_C_STANDARD 99)

find_package(nmpc_mads REQUIRED)
add_executable(tank tank.c)
target_link_libraries(tank nmpc_mads::static $<$<BOOL:${UNIX}>:m>)

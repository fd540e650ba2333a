pkg_check_modules(BENCH_LIBNBD REQUIRED IMPORTED_TARGET libnbd)
add_executable(varve-bench-cache cache_load.cpp)
target_link_libraries(varve-bench-cache PRIVATE Varve::client PkgConfig::BENCH_LIBNBD)

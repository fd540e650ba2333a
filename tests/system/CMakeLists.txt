varve_test(system_tests RUNS_VARVE TIMEOUT 300)
add_dependencies(system_tests varve-bench-cache varve-bench-copy)

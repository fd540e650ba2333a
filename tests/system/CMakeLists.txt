varve_test(system_tests RUNS_VARVE TIMEOUT 300)

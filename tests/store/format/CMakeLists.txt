varve_test(format_tests RUNS_VARVE varve_store varve_sim)

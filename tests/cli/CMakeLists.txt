varve_test(cli_tests RUNS_VARVE varve_nbd varve_sim)

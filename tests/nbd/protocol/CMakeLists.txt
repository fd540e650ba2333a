varve_test(protocol_tests RUNS_VARVE)

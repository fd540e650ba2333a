varve_test(send_tests RUNS_VARVE)

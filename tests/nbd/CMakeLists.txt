varve_test(nbd_tests RUNS_VARVE varve_nbd varve_sim)

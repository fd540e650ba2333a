varve_test(ceph_tests RUNS_VARVE TIMEOUT 300)

varve_test(group_tests RUNS_VARVE TIMEOUT 300 Varve::client varve_nbd_client)
add_dependencies(group_tests varve-bank)

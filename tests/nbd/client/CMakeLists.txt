varve_test(client_tests RUNS_VARVE TIMEOUT 300 Varve::client varve_nbd_client)
add_dependencies(client_tests varve-bank)

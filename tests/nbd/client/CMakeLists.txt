varve_test(client_tests RUNS_VARVE TIMEOUT 300 Varve::client Varve::varve varve_nbd_client)
add_dependencies(client_tests simulation varve-bank)

varve_test(engine_tests varve_store varve_sim)

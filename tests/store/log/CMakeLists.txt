varve_test(log_tests varve_store varve_sim)

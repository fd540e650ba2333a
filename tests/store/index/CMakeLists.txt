varve_test(index_tests varve_store varve_sim)

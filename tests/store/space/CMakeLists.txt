varve_test(space_tests varve_store varve_sim)

varve_test(store_tests varve_store varve_sim)
add_subdirectory(format)

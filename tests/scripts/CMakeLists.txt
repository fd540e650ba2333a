varve_join_suite()
add_test(NAME Scripts.CheckLayout COMMAND python3 ${CMAKE_CURRENT_SOURCE_DIR}/check_layout_test.py)
set_tests_properties(Scripts.CheckLayout PROPERTIES LABELS ${suite})

varve_join_suite(varve)
set(prefix ${CMAKE_CURRENT_BINARY_DIR}/prefix)
add_test(NAME Package.InstallsIntoAPrefix
         COMMAND ${CMAKE_COMMAND} --install ${PROJECT_BINARY_DIR} --prefix ${prefix})
add_test(NAME Package.WorksFromThere COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/installed ${prefix})
set_tests_properties(Package.InstallsIntoAPrefix PROPERTIES FIXTURES_SETUP prefix LABELS ${suite})
set_tests_properties(Package.WorksFromThere PROPERTIES FIXTURES_REQUIRED prefix LABELS ${suite})

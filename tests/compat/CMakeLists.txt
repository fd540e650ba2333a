varve_test(compat_tests RUNS_VARVE TIMEOUT 330 varve_store varve_sim)
target_sources(compat_tests PRIVATE ${PROJECT_SOURCE_DIR}/tests/nbd/client/relay.cpp)
target_compile_definitions(compat_tests PRIVATE VARVE_COMPILER="${CMAKE_CXX_COMPILER}"
                           VARVE_LIBRARY_DIR="$<TARGET_FILE_DIR:varve_client>")

add_executable(varve-every-call ${PROJECT_SOURCE_DIR}/tests/support/programs/every_call.cpp)
target_link_libraries(varve-every-call PRIVATE Varve::client)
add_dependencies(compat_tests varve-every-call)

# The simulated loop and disk, for any test that wants a store without a kernel under it.
file(GLOB machine_sources CONFIGURE_DEPENDS machine/*.cpp)
add_library(varve_sim STATIC ${machine_sources})
varve_compile_together(varve_sim)
target_link_libraries(varve_sim PUBLIC varve_iouring)

file(GLOB simulator_sources CONFIGURE_DEPENDS model/*.cpp run/*.cpp scenarios/*.cpp)
add_library(varve_simulator STATIC ${simulator_sources})
varve_compile_together(varve_simulator)
target_link_libraries(varve_simulator PUBLIC varve_sim varve_store)

add_executable(varve-simulate runner/main.cpp)
target_link_libraries(varve-simulate PRIVATE varve_simulator)

file(GLOB test_sources CONFIGURE_DEPENDS *_test.cpp)
add_executable(sim_tests ${test_sources})
varve_compile_together(sim_tests)
target_compile_options(sim_tests PRIVATE -O0)
target_link_libraries(sim_tests PRIVATE varve_simulator GTest::gtest_main)
# Lets oracle_test.cpp blind the engine's checksums without a switch in the engine.
target_link_options(sim_tests PRIVATE LINKER:--wrap=XXH3_64bits,--wrap=XXH3_64bits_dispatch)

varve_join_suite(sim_tests)
varve_join_suite(varve-simulate)
math(EXPR timeout "180 * ${VARVE_TEST_TIME_FACTOR}")
gtest_discover_tests(sim_tests DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES
                     PROPERTIES TIMEOUT ${timeout} LABELS ${suite})

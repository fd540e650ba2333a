find_package(GTest QUIET)
find_package(rapidcheck QUIET)
if(NOT GTest_FOUND OR NOT rapidcheck_FOUND)
  message(STATUS "GoogleTest or RapidCheck is missing, so there are no tests; run scripts/test")
  return()
endif()
include(GoogleTest)

set(VARVE_TEST_TIME_FACTOR 1 CACHE STRING "Multiplies every test's time limit")
set(VARVE_FUZZ_SECONDS 10 CACHE STRING "How long CTest runs each fuzzer")

# A suite is a folder of tests/. The target suite_FOLDER builds it, and its tests bear its name as a
# label. Sets `suite` for the caller.
function(varve_join_suite target)
  cmake_path(GET CMAKE_CURRENT_SOURCE_DIR FILENAME suite)
  if(NOT TARGET suite_${suite})
    add_custom_target(suite_${suite})
  endif()
  add_dependencies(suite_${suite} ${target})
  set(suite ${suite} PARENT_SCOPE)
endfunction()

# varve_test(NAME [RUNS_VARVE] [OPTIMIZED] [TIMEOUT seconds] [library...])
#
# Makes the program NAME of every .cpp file in the calling folder and below, linked with GoogleTest,
# tests/support and the libraries. Each TEST runs in its own process, beside others.
#   RUNS_VARVE  the tests start the varve program, so it is built first
#   OPTIMIZED   keep the build's optimisation; other test code is compiled at -O0 to save time
#   TIMEOUT     for each test; 120 by default
function(varve_test name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "RUNS_VARVE;OPTIMIZED" "TIMEOUT" "")
  if(NOT arg_TIMEOUT)
    set(arg_TIMEOUT 120)
  endif()
  math(EXPR timeout "${arg_TIMEOUT} * ${VARVE_TEST_TIME_FACTOR}")

  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
  add_executable(${name} ${sources})
  varve_compile_by_folder(${name})
  target_link_libraries(${name} PRIVATE ${arg_UNPARSED_ARGUMENTS} varve_test_support
                                        GTest::gtest_main)
  if(NOT arg_OPTIMIZED)
    target_compile_options(${name} PRIVATE -O0)
  endif()
  if(arg_RUNS_VARVE AND TARGET varve)
    add_dependencies(${name} varve)
  endif()

  varve_join_suite(${name})
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES
                       PROPERTIES TIMEOUT ${timeout} LABELS ${suite})
endfunction()

# varve_fuzzer(NAME [library...])
#
# Makes the libFuzzer program fuzz_NAME of NAME.cpp, and a test that runs it. New inputs collect in
# the build folder; those in corpus/NAME, if there is one, are the start.
function(varve_fuzzer name)
  add_executable(fuzz_${name} ${name}.cpp)
  target_link_libraries(fuzz_${name} PRIVATE ${ARGN})
  target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
  varve_join_suite(fuzz_${name})

  set(found ${CMAKE_CURRENT_BINARY_DIR}/corpus/${name})
  file(MAKE_DIRECTORY ${found})
  file(GLOB seeds corpus/${name})
  add_test(NAME Fuzz.${name}
           COMMAND fuzz_${name} -max_total_time=${VARVE_FUZZ_SECONDS} -timeout=60 ${found} ${seeds})
  math(EXPR timeout "${VARVE_FUZZ_SECONDS} + 120")
  set_tests_properties(Fuzz.${name} PROPERTIES TIMEOUT ${timeout} LABELS ${suite})
endfunction()

file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(suite IN LISTS suites)
  cmake_path(GET suite PARENT_PATH folder)
  cmake_path(GET folder FILENAME name)
  if(VARVE_FUZZ OR NOT name STREQUAL "fuzz")
    add_subdirectory(${name})
  endif()
endforeach()

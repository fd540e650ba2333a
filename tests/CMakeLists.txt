find_package(GTest QUIET)
find_package(rapidcheck QUIET)
if(NOT GTest_FOUND OR NOT rapidcheck_FOUND)
  message(STATUS "GoogleTest or RapidCheck is missing, so there are no tests; run scripts/test")
  return()
endif()
include(GoogleTest)

set(VARVE_TEST_TIME_FACTOR 1 CACHE STRING "Multiplies every test's time limit")
option(VARVE_COMPAT "Configure tests/compat, which needs scripts/build-releases" OFF)

# varve_join_suite([TARGET]...)
#
# A suite is a folder under tests/, with the folders below it. For nbd/server, both suite_nbd_server
# and suite_nbd build the targets. Sets `suite` to the folder's path, which is its tests' label.
function(varve_join_suite)
  file(RELATIVE_PATH folder ${PROJECT_SOURCE_DIR}/tests ${CMAKE_CURRENT_SOURCE_DIR})
  set(suite ${folder} PARENT_SCOPE)
  while(folder)
    string(REPLACE / _ name suite_${folder})
    if(NOT TARGET ${name})
      add_custom_target(${name})
    endif()
    if(ARGN)
      add_dependencies(${name} ${ARGN})
    endif()
    cmake_path(GET folder PARENT_PATH folder)
  endwhile()
endfunction()

# varve_test(NAME [RUNS_VARVE] [OPTIMIZED] [TIMEOUT seconds] [library...])
#
# Makes the program NAME of every .cpp file in the calling folder, linked with GoogleTest,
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

  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  add_executable(${name} ${sources})
  varve_compile_together(${name})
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

file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(suite IN LISTS suites)
  cmake_path(GET suite PARENT_PATH folder)
  cmake_path(GET folder FILENAME name)
  if((VARVE_FUZZ OR NOT name STREQUAL "fuzz") AND (VARVE_COMPAT OR NOT name STREQUAL "compat"))
    add_subdirectory(${name})
  endif()
endforeach()

set(VARVE_FUZZ_SECONDS 10 CACHE STRING "How long CTest runs each fuzzer")

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
add_executable(varve-fuzz ${sources})
varve_compile_together(varve-fuzz)
target_link_libraries(varve-fuzz PRIVATE varve_nbd_tools varve_sim)
target_link_options(varve-fuzz PRIVATE -fsanitize=fuzzer)
varve_join_suite(varve-fuzz)

# Each .cpp file here is one target. What it finds collects in the build folder.
file(GLOB targets CONFIGURE_DEPENDS *.cpp)
math(EXPR timeout "${VARVE_FUZZ_SECONDS} + 120")
foreach(target IN LISTS targets)
  cmake_path(GET target STEM name)
  set(corpus ${CMAKE_CURRENT_BINARY_DIR}/corpus/${name})
  file(MAKE_DIRECTORY ${corpus})
  add_test(NAME Fuzz.${name} COMMAND varve-fuzz --target=${name} -timeout=60 -seed=1
                                     -max_total_time=${VARVE_FUZZ_SECONDS} ${corpus})
  set_tests_properties(Fuzz.${name} PROPERTIES TIMEOUT ${timeout} LABELS ${suite})
endforeach()

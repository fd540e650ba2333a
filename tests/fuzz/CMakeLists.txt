# Each .cpp file here is one fuzzer; rig/target.h says what it must define.
file(GLOB rig_sources CONFIGURE_DEPENDS rig/*.cpp)
add_library(varve_fuzz_rig STATIC ${rig_sources})
varve_compile_by_folder(varve_fuzz_rig)
target_link_libraries(varve_fuzz_rig PUBLIC varve_nbd varve_sim)

file(GLOB targets CONFIGURE_DEPENDS *.cpp)
foreach(target IN LISTS targets)
  cmake_path(GET target STEM name)
  varve_fuzzer(${name} varve_fuzz_rig)
endforeach()

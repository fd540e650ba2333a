find_package(absl REQUIRED)
pkg_check_modules(CODECS REQUIRED IMPORTED_TARGET liblz4 libzstd libxxhash)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
add_library(varve_store STATIC ${sources})
target_link_libraries(varve_store PUBLIC varve_iouring absl::btree absl::flat_hash_map
                                         absl::function_ref absl::inlined_vector
                                  PRIVATE PkgConfig::CODECS)

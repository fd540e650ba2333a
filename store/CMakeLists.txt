find_package(absl REQUIRED)
pkg_check_modules(CODECS REQUIRED IMPORTED_TARGET liblz4 libzstd libxxhash)

# Names, chunks and the formats that they rest on: all that a client needs of the store.
file(GLOB format_sources CONFIGURE_DEPENDS api/*.cpp chunk/*.cpp format/*.cpp)
add_library(varve_store_format STATIC ${format_sources})
target_link_libraries(varve_store_format PUBLIC varve_iouring PRIVATE PkgConfig::CODECS)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(REMOVE_ITEM sources ${format_sources})
add_library(varve_store STATIC ${sources})
target_link_libraries(varve_store PUBLIC varve_store_format absl::btree absl::flat_hash_map
                                         absl::function_ref absl::inlined_vector)

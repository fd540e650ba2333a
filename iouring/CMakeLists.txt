find_package(fmt REQUIRED)
find_package(tl-expected REQUIRED)
pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET libxxhash)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
# Only Ceph's headers are needed here. Its libraries are loaded when a store asks for them.
find_path(RBD_INCLUDE_DIR rbd/librbd.h)
if(VARVE_CEPH AND RBD_INCLUDE_DIR)
  list(FILTER sources EXCLUDE REGEX "/ceph/without_ceph.cpp$")
else()
  list(FILTER sources EXCLUDE REGEX "/iouring/ceph/")
  list(APPEND sources ${CMAKE_CURRENT_SOURCE_DIR}/ceph/without_ceph.cpp)
endif()
add_library(varve_iouring STATIC ${sources})
target_include_directories(varve_iouring PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(varve_iouring PUBLIC fmt::fmt tl::expected Threads::Threads PkgConfig::URING
                                    PRIVATE PkgConfig::XXHASH ${CMAKE_DL_LIBS})

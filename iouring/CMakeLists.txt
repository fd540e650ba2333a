find_package(fmt REQUIRED)
find_package(tl-expected REQUIRED)
pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
add_library(varve_iouring STATIC ${sources})
target_include_directories(varve_iouring PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(varve_iouring PUBLIC fmt::fmt tl::expected Threads::Threads PkgConfig::URING)

find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(LIBNBD REQUIRED IMPORTED_TARGET libnbd)
pkg_check_modules(GNUTLS REQUIRED IMPORTED_TARGET gnutls)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET blkid)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(REMOVE_ITEM sources ${CMAKE_CURRENT_SOURCE_DIR}/cli/main.cpp)
add_library(varve_nbd STATIC ${sources})
target_compile_definitions(varve_nbd PRIVATE VARVE_VERSION="${PROJECT_VERSION}")
target_link_libraries(varve_nbd PUBLIC varve_store nlohmann_json::nlohmann_json PkgConfig::LIBNBD
                                PRIVATE CLI11::CLI11 PkgConfig::BLKID PkgConfig::GNUTLS)

add_executable(varve cli/main.cpp)
target_link_libraries(varve PRIVATE varve_nbd)

find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(LIBNBD REQUIRED IMPORTED_TARGET libnbd)
pkg_check_modules(GNUTLS REQUIRED IMPORTED_TARGET gnutls)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET blkid)
pkg_check_modules(NETLINK REQUIRED IMPORTED_TARGET libnl-genl-3.0)
pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(REMOVE_ITEM sources ${CMAKE_CURRENT_SOURCE_DIR}/cli/main.cpp
                         ${CMAKE_CURRENT_SOURCE_DIR}/cache/write_back.cpp)
add_library(varve_nbd STATIC ${sources})
target_include_directories(varve_nbd PUBLIC include)
target_compile_definitions(varve_nbd PRIVATE VARVE_VERSION="${PROJECT_VERSION}"
                                     PUBLIC JSON_DISABLE_ENUM_SERIALIZATION=1)
target_link_libraries(varve_nbd PUBLIC varve_store nlohmann_json::nlohmann_json PkgConfig::LIBNBD
                                PRIVATE CLI11::CLI11 PkgConfig::BLKID PkgConfig::GNUTLS
                                        PkgConfig::NETLINK PkgConfig::PROMETHEUS PkgConfig::SYSTEMD)
# Under sanitizers, optimising this floor takes longer than all that it saves the tests.
target_compile_options(varve_nbd PRIVATE $<$<CONFIG:Sanitize>:-O0>)

add_executable(varve cli/main.cpp)
target_link_libraries(varve PRIVATE varve_nbd)

add_library(varve_client SHARED cache/write_back.cpp)
add_library(Varve::client ALIAS varve_client)
set_target_properties(varve_client PROPERTIES OUTPUT_NAME varve-client EXPORT_NAME client
                                              VERSION ${PROJECT_VERSION} SOVERSION 0)
target_sources(varve_client PUBLIC FILE_SET HEADERS BASE_DIRS include
                                   FILES include/varve/write_back.h)
target_compile_features(varve_client PUBLIC cxx_std_20)
target_link_libraries(varve_client PRIVATE varve_nbd)
target_link_options(varve_client PRIVATE LINKER:--gc-sections,--as-needed,--exclude-libs,ALL)

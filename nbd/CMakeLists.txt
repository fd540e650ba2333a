find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(LIBNBD REQUIRED IMPORTED_TARGET libnbd)
pkg_check_modules(GNUTLS REQUIRED IMPORTED_TARGET gnutls)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET blkid)
pkg_check_modules(MOUNT REQUIRED IMPORTED_TARGET mount)
pkg_check_modules(MICROHTTPD REQUIRED IMPORTED_TARGET libmicrohttpd)
pkg_check_modules(NETLINK REQUIRED IMPORTED_TARGET libnl-genl-3.0)
pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)

# varve_wing(FOLDER ARGUMENT...) makes the library varve_nbd_FOLDER of the sources in that folder and
# below. The arguments are for target_link_libraries().
function(varve_wing folder)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "/(cli/main|cache/write_back|client/c/[a-z_]*)\\.cpp$")
  add_library(varve_nbd_${folder} STATIC ${sources})
  target_link_libraries(varve_nbd_${folder} ${ARGN})
  target_compile_definitions(varve_nbd_${folder} PRIVATE VARVE_VERSION="${PROJECT_VERSION}")
  # Under sanitizers, optimising nbd/ takes longer than all that it saves the tests.
  target_compile_options(varve_nbd_${folder} PRIVATE $<$<CONFIG:Sanitize>:-O0>)
endfunction()

varve_wing(protocol PUBLIC varve_store_format nlohmann_json::nlohmann_json
                    PRIVATE PkgConfig::GNUTLS)

varve_wing(server PUBLIC varve_nbd_protocol varve_store
                  PRIVATE PkgConfig::BLKID PkgConfig::PROMETHEUS PkgConfig::SYSTEMD)

varve_wing(client PUBLIC varve_nbd_protocol PkgConfig::LIBNBD)
target_include_directories(varve_nbd_client PUBLIC client/include)

varve_wing(tools PUBLIC varve_nbd_server varve_nbd_client
                 PRIVATE CLI11::CLI11 PkgConfig::MICROHTTPD PkgConfig::MOUNT PkgConfig::NETLINK)

add_executable(varve tools/cli/main.cpp)
target_link_libraries(varve PRIVATE varve_nbd_tools)

add_library(varve_client SHARED client/cache/write_back.cpp)
add_library(Varve::client ALIAS varve_client)
set_target_properties(varve_client PROPERTIES OUTPUT_NAME varve-client EXPORT_NAME client
                                              VERSION ${PROJECT_VERSION} SOVERSION 0)
target_sources(varve_client PUBLIC FILE_SET HEADERS BASE_DIRS client/include
                                   FILES client/include/varve/write_back.h)
target_compile_features(varve_client PUBLIC cxx_std_20)
target_link_libraries(varve_client PRIVATE varve_nbd_client)
target_link_options(varve_client PRIVATE LINKER:--gc-sections,--as-needed,--exclude-libs,ALL)

file(GLOB sources CONFIGURE_DEPENDS client/c/*.cpp)
set(exports ${CMAKE_CURRENT_SOURCE_DIR}/client/c/exports.map)
add_library(varve_c SHARED ${sources})
add_library(Varve::varve ALIAS varve_c)
set_target_properties(varve_c PROPERTIES OUTPUT_NAME varve EXPORT_NAME varve SOVERSION 1
                                         CXX_VISIBILITY_PRESET default LINK_DEPENDS ${exports})
target_sources(varve_c PUBLIC FILE_SET HEADERS BASE_DIRS client/include
                              FILES client/include/varve/varve.h)
target_compile_definitions(varve_c PRIVATE VARVE_VERSION="${PROJECT_VERSION}")
target_link_libraries(varve_c PRIVATE varve_nbd_client)
# Threads keep state whose destructors are in the library, so it must never be unloaded.
target_link_options(varve_c PRIVATE LINKER:--gc-sections,--as-needed,-z,nodelete
                                    LINKER:--version-script=${exports})

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

# The man pages and the completion are made from the table that --help is made from, and from
# the C library's header.
add_executable(varve-manual manual/completion.cpp manual/library_pages.cpp manual/main.cpp
                            manual/man_pages.cpp)
varve_compile_together(varve-manual)
target_link_libraries(varve-manual PRIVATE varve_nbd_tools)
set(made ${CMAKE_CURRENT_BINARY_DIR}/made)
set(header ${PROJECT_SOURCE_DIR}/nbd/client/include/varve/varve.h)
add_custom_command(OUTPUT ${made}/varve COMMAND varve-manual ${made} ${header}
                   DEPENDS varve-manual ${header})
add_custom_target(varve_manual DEPENDS ${made}/varve)
# So that building the program is enough for `cmake --install`.
add_dependencies(varve varve_manual varve_c varve_client)

install(TARGETS varve)
install(TARGETS varve_c varve_client EXPORT Varve FILE_SET HEADERS)
file(RELATIVE_PATH pc_to_prefix /${CMAKE_INSTALL_LIBDIR}/pkgconfig /)
configure_file(varve.pc.in varve.pc @ONLY)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/varve.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
set(package ${CMAKE_INSTALL_LIBDIR}/cmake/Varve)
write_basic_package_version_file(VarveConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(EXPORT Varve NAMESPACE Varve:: FILE VarveConfig.cmake DESTINATION ${package})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/VarveConfigVersion.cmake DESTINATION ${package})

install(DIRECTORY ${made}/man1 ${made}/man3 TYPE MAN)
install(FILES ${made}/varve DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
install(FILES varve@.service varve@.socket varve-plugin@.service DESTINATION lib/systemd/system)
install(PROGRAMS varve-generator DESTINATION lib/systemd/system-generators)
foreach(helper mount.varve umount.varve)
  file(CREATE_LINK ../${CMAKE_INSTALL_BINDIR}/varve ${CMAKE_CURRENT_BINARY_DIR}/${helper} SYMBOLIC)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${helper} DESTINATION ${CMAKE_INSTALL_SBINDIR})
endforeach()
install(FILES varve.sysusers DESTINATION lib/sysusers.d RENAME varve.conf)
set(doc ${CMAKE_INSTALL_DATADIR}/doc/varve)
install(DIRECTORY ../docs ../examples DESTINATION ${doc})
install(FILES ../README.md DESTINATION ${doc})
install(FILES ../LICENSE DESTINATION ${doc} RENAME copyright)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_NAME varve)
set(CPACK_PACKAGE_CONTACT "The Varve authors")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "versioning block store, served over NBD")
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
    "Varve keeps thin, compressed, checksummed volumes on a device or in a file.
It exports each volume and each of its snapshots over NBD.")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "systemd | systemd-standalone-sysusers")
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "e2fsprogs, kmod")
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "btrfs-progs, xfsprogs, fuse3, libnbd-bin, librbd1, nbd-client, qemu-utils")
file(GLOB CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA debian/*)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)

varve_test(iouring_tests varve_iouring)
add_subdirectory(ceph)

# The simulated loop and disk, for any test that wants a store without a kernel under it.
file(GLOB machine_sources CONFIGURE_DEPENDS machine/*.cpp)
add_library(varve_sim STATIC ${machine_sources})
target_link_libraries(varve_sim PUBLIC varve_iouring)

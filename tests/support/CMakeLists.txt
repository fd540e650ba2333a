find_package(fmt REQUIRED)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(TEST_LIBNBD REQUIRED IMPORTED_TARGET libnbd)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(varve_test_support STATIC ${sources})
varve_compile_together(varve_test_support)
target_include_directories(varve_test_support PUBLIC ${PROJECT_SOURCE_DIR})
target_compile_definitions(varve_test_support PRIVATE VARVE_PROGRAM="${PROJECT_BINARY_DIR}/varve"
                                                      VARVE_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
target_link_libraries(varve_test_support PUBLIC fmt::fmt nlohmann_json::nlohmann_json GTest::gtest
                                                PkgConfig::TEST_LIBNBD)

# Programs that tests start, or that make their files.
add_executable(varve-bank programs/bank.cpp)
target_include_directories(varve-bank PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(varve-bank PRIVATE Varve::client)

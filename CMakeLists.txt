cmake_minimum_required(VERSION 3.25)
project(Varve VERSION 0.1.0 LANGUAGES CXX)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_FLAGS_RELEASE "-O2")
set(CMAKE_CXX_FLAGS_SANITIZE "-O1 -g1")
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
# The client library is made of the same objects as the program, and exports only its own header.
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

option(VARVE_WERROR "Treat compiler warnings as errors" OFF)
option(VARVE_UNITY "Compile each folder as one translation unit" ON)
option(VARVE_CEPH "Support stores in Ceph, if its headers are installed" ON)
option(VARVE_TESTS "Configure the tests, if their packages are installed" ON)
option(VARVE_FUZZ "Build the libFuzzer targets of tests/fuzz (needs clang)" OFF)
set(VARVE_SANITIZE "" CACHE STRING "Value for -fsanitize=, such as address,undefined")

add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wsign-conversion
                    -Wnon-virtual-dtor -Woverloaded-virtual -Wimplicit-fallthrough
                    -Wno-missing-field-initializers)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  # gcc 12 reports these inside std::string and std::optional on correct code.
  add_compile_options(-Wno-restrict -Wno-maybe-uninitialized)
endif()
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # It takes a source that is compiled with its folder for a header, and objects to its coroutines.
  add_compile_options(-Wno-subobject-linkage)
endif()
# So that the client library can leave out the server, and the libraries that only that needs.
add_compile_options(-ffunction-sections -fdata-sections)
if(VARVE_WERROR)
  add_compile_options(-Werror)
endif()
if(VARVE_SANITIZE)
  add_compile_options(-fsanitize=${VARVE_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${VARVE_SANITIZE})
endif()
if(VARVE_FUZZ)
  add_compile_options(-fsanitize=fuzzer-no-link)
endif()

# Parsing headers is most of the build, so a folder's sources are compiled together.
function(varve_compile_by_folder target)
  if(NOT VARVE_UNITY)
    return()
  endif()
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  get_target_property(sources ${target} SOURCES)
  foreach(source IN LISTS sources)
    cmake_path(GET source PARENT_PATH folder)
    cmake_path(RELATIVE_PATH folder BASE_DIRECTORY ${PROJECT_SOURCE_DIR})
    string(MAKE_C_IDENTIFIER "${folder}" group)
    set_property(SOURCE ${source} TARGET_DIRECTORY ${target} PROPERTY UNITY_GROUP "${group}")
  endforeach()
endfunction()

find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)

foreach(floor iouring store nbd)
  add_subdirectory(${floor})
  get_directory_property(targets DIRECTORY ${floor} BUILDSYSTEM_TARGETS)
  foreach(target IN LISTS targets)
    varve_compile_by_folder(${target})
  endforeach()
endforeach()

add_subdirectory(packaging)

if(VARVE_TESTS)
  enable_testing()
  add_subdirectory(bench)
  add_subdirectory(examples/transfer)
  add_subdirectory(tests)
endif()

cmake_minimum_required(VERSION 3.25)
project(Transfer LANGUAGES CXX)

if(NOT TARGET Varve::client)
  find_package(Varve 0.1 REQUIRED)
endif()
add_executable(transfer transfer.cpp)
target_link_libraries(transfer PRIVATE Varve::client)

cmake_minimum_required(VERSION 3.25)
project(Simulation LANGUAGES C)

if(NOT TARGET Varve::varve)
  find_package(Varve 0.1 REQUIRED)
endif()
add_executable(simulation simulation.c)
target_link_libraries(simulation PRIVATE Varve::varve)

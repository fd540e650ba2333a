add_subdirectory(protocol)
add_subdirectory(server)
add_subdirectory(client)
add_subdirectory(tools)

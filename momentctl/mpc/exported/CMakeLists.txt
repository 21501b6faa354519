cmake_minimum_required(VERSION 3.13)
project(herd_project C)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

add_library(herd_library STATIC herd.c)
target_include_directories(herd_library PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_features(herd_library PUBLIC c_std_99)
target_compile_options(herd_library PRIVATE -fno-math-errno)
target_link_libraries(herd_library PUBLIC m)

add_executable(herd_example main.c)
target_link_libraries(herd_example PRIVATE herd_library)

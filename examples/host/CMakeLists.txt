cmake_minimum_required(VERSION 3.18...4.0)
project(host LANGUAGES CXX)

find_package(nlident 0.1 REQUIRED)

add_executable(host main.cpp motor.cpp)
target_link_libraries(host PRIVATE nlident::nlident)

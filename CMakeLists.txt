cmake_minimum_required(VERSION 3.26)
project(sooner LANGUAGES C)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.SABIModule)
find_package(Threads REQUIRED)
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_VISIBILITY_PRESET hidden)
# The compiler may not fuse a multiply and an add on its own: a row's bits would depend on which loop computed it.
add_compile_options(-O3 -Wall -Wextra -ffp-contract=off -fno-math-errno -fno-trapping-math)

option(SOONER_SANITIZE "Build the kernel with ASan and UBSan" OFF)
if(SOONER_SANITIZE)
  add_compile_options(-O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

add_subdirectory(service/sooner/kernels/native)

# `sooner demo` serves these from any install.
install(DIRECTORY models/ DESTINATION sooner/shipped
        PATTERN "wide*" EXCLUDE PATTERN "*.py" EXCLUDE PATTERN "__pycache__" EXCLUDE)

python_add_library(_digits MODULE USE_SABI 3.11 WITH_SOABI module.c portable.c avx2.c)
install(TARGETS _digits DESTINATION sooner/kernels)

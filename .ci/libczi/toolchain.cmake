# Build pylibCZIrw against Debian's libraries. Left alone, it clones and compiles each of them.
foreach(library LIBCURL EIGEN3 ZSTD)
  set(LIBCZI_BUILD_PREFER_EXTERNALPACKAGE_${library} ON CACHE BOOL "" FORCE)
endforeach()
set(zstd_DIR ${CMAKE_CURRENT_LIST_DIR} CACHE PATH "" FORCE)

# The tests' files are tiny, so the time to optimise would be lost.
set(CMAKE_C_FLAGS_RELEASE -DNDEBUG CACHE STRING "" FORCE)
set(CMAKE_CXX_FLAGS_RELEASE -DNDEBUG CACHE STRING "" FORCE)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF CACHE BOOL "" FORCE)

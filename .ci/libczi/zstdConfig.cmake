# Offer only the shared library. libCZI prefers the static one, and Debian's cannot go into a Python module.
add_library(zstd::libzstd_shared INTERFACE IMPORTED)
set_target_properties(zstd::libzstd_shared PROPERTIES INTERFACE_LINK_LIBRARIES zstd)

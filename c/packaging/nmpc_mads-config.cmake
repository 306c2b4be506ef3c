# find_package(nmpc_mads) gives the targets nmpc_mads::shared and nmpc_mads::static. The folder may be moved as a whole.

if(TARGET nmpc_mads::shared)
  return()
endif()

function(_nmpc_mads_import)
  get_filename_component(prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)
  add_library(nmpc_mads::shared SHARED IMPORTED)
  add_library(nmpc_mads::static STATIC IMPORTED)
  set_target_properties(nmpc_mads::shared nmpc_mads::static PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${prefix}/include")
  set(lib "${prefix}/lib/${CMAKE_STATIC_LIBRARY_PREFIX}nmpc_mads_c")
  if(WIN32)
    set(shared "${prefix}/bin/nmpc_mads_c.dll")
    set(system bcrypt dbghelp ntdll userenv ws2_32)
    set_property(TARGET nmpc_mads::shared PROPERTY IMPORTED_IMPLIB "${lib}.dll${CMAKE_STATIC_LIBRARY_SUFFIX}")
  else()
    set(shared "${lib}${CMAKE_SHARED_LIBRARY_SUFFIX}")
    set(system m pthread ${CMAKE_DL_LIBS})
  endif()
  set_property(TARGET nmpc_mads::shared PROPERTY IMPORTED_LOCATION "${shared}")
  set_target_properties(nmpc_mads::static PROPERTIES
    IMPORTED_LOCATION "${lib}${CMAKE_STATIC_LIBRARY_SUFFIX}" INTERFACE_LINK_LIBRARIES "${system}")
endfunction()

_nmpc_mads_import()

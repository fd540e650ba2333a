// The credentials that an nbds:// or nbds+unix:// URI names, made ready for libnbd.
//
// They are given as libnbd's tools take them: `nbds://USER@HOST?tls-psk-file=FILE`, or
// `nbds://HOST?tls-certificates=DIR`. libnbd is strict about the key file's form, so it gets a
// clean copy in memory. USER may be left out if the file has one key.
#pragma once

#include <string>

#include "iouring/descriptor.h"

struct nbd_handle;

namespace varve {

inline constexpr const char* kCredentialsFix =
    "check that the URI has a tls-psk-file with the server's key, or tls-certificates that it "
    "accepts";

struct SecureUri {
  /// For nbd_connect_uri(), while this object lives.
  std::string text;
  Descriptor key_copy;
  bool uses_tls = false;
};

/// Takes any NBD URI and a new handle. Fails with Errc::invalid if the credentials cannot be used.
[[nodiscard]] Result<SecureUri> prepare_credentials(nbd_handle* handle, const std::string& uri);

}  // namespace varve

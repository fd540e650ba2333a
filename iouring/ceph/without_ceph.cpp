// Stands in for the rest of this folder in a build without Ceph's headers.

#include "iouring/ceph/rbd_image.h"

namespace varve {

Result<std::string> RbdImage::cluster_id() {
  return fail(Errc::unsupported,
              "this varve was built without Ceph; install librbd-dev and build it again");
}

Result<std::unique_ptr<RbdImage>> RbdImage::open(Ring& /*ring*/, const std::string& /*path*/,
                                                 RbdOptions /*options*/) {
  return failure_of(cluster_id());
}

}  // namespace varve

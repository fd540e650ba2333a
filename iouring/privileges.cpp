#include "iouring/privileges.h"

#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <fstream>

namespace varve {
namespace {

struct Capabilities {
  Capabilities() { syscall(SYS_capget, &header, sets.data()); }

  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  /// Both of ours are in the first.
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
};

}  // namespace

void become_io_flusher() {
  if (prctl(PR_SET_IO_FLUSHER, 1UL, 0UL, 0UL, 0UL) != 0 || geteuid() == 0) return;
  Capabilities own;
  auto& [effective, permitted, inheritable] = own.sets[0];
  for (__u32* set : {&effective, &permitted, &inheritable}) *set &= ~(1U << CAP_SYS_RESOURCE);
  syscall(SYS_capset, &own.header, own.sets.data());
}

void protect_from_oom_killer() {
  constexpr const char* kPath = "/proc/self/oom_score_adj";
  constexpr int kAsInTheUnit = -900;
  int present = 0;
  if (std::ifstream(kPath) >> present && present == 0) std::ofstream(kPath) << kAsInTheUnit;
}

bool may_administer_devices() {
  return (Capabilities().sets[0].effective & (1U << CAP_SYS_ADMIN)) != 0;
}

}  // namespace varve

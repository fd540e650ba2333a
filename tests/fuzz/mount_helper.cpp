// The input is the arguments of mount.varve, one on each line.

#include "nbd/tools/cli/mount_helper.h"

#include <sstream>

#include "nbd/protocol/wire/bytes.h"
#include "tests/fuzz/rig/target.h"

namespace varve::fuzz::mount_helper_target {
namespace {

std::vector<Input> seeds() {
  const Bytes bytes =
      wire::bytes_of("nbd://host:10809:disk@7\n/mnt\n-sn\n-o\nrw,noatime\n-t\nvarve");
  return {Input(bytes.begin(), bytes.end())};
}

void run_input(Bytes input) {
  std::istringstream lines{std::string(wire::text_of(input))};
  std::vector<std::string> arguments;
  for (std::string line; std::getline(lines, line);) arguments.push_back(line);
  // Whatever the operands are, they cannot pass for options.
  const auto mount = translate_helper_call("mount.varve", arguments);
  VARVE_ASSERT(!mount || mount->empty() || *(mount->end() - 4) == "--");
  const auto unmount = translate_helper_call("umount.varve", arguments);
  VARVE_ASSERT(!unmount || *(unmount->end() - 2) == "--");
}

const Target kTarget("mount_helper", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::mount_helper_target

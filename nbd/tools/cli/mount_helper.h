// The program under the names mount.varve and umount.varve, as mount(8) and umount(8) call it.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "iouring/result.h"

namespace varve {

/// `program` is the path by which the program was run.
[[nodiscard]] bool is_mount_helper(std::string_view program);

/// The arguments of `varve` that do what the helper is asked to. None if that is nothing.
[[nodiscard]] Result<std::vector<std::string>> translate_helper_call(
    std::string_view program, std::span<const std::string> arguments);

}  // namespace varve

// The rules of renaming, resetting and splitting a volume and of evicting its writer, which rules.h
// applies.
#pragma once

#include "store/epoch/catalog.h"
#include "store/format/command.h"

namespace varve {

[[nodiscard]] constexpr bool is_volume_command(Command::Kind kind) {
  using Kind = Command::Kind;
  return kind == Kind::rename || kind == Kind::reset || kind == Kind::split ||
         kind == Kind::unlink || kind == Kind::evict;
}

[[nodiscard]] Result<> check_volume_command(const Catalog& catalog, const Volume& volume,
                                            const Command& command);
void apply_volume_command(Catalog& catalog, Volume& volume, const Command& command);

}  // namespace varve

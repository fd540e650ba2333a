// A group commit, as commands and the catalog store it.
#pragma once

#include "store/api/group.h"
#include "store/format/coding.h"

namespace varve {

void encode_round(Encoder& out, const Round& round);
[[nodiscard]] Round decode_round(Decoder& in);

void encode_group_state(Encoder& out, const GroupState& state);
[[nodiscard]] GroupState decode_group_state(Decoder& in);

}  // namespace varve

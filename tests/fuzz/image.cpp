// The input is a file that is to be imported.
#include <algorithm>

#include "nbd/protocol/wire/bytes.h"
#include "nbd/tools/image/allocation_tables.h"
#include "nbd/tools/image/formats.h"
#include "tests/fuzz/rig/target.h"

namespace varve::fuzz::image_target {
namespace {

using namespace std::string_view_literals;

Input file_with(std::initializer_list<std::pair<std::size_t, std::string_view>> fields) {
  Input file(4096);
  for (const auto& [offset, text] : fields) {
    std::ranges::copy(wire::bytes_of(text), file.data() + offset);
  }
  return file;
}

/// Each image has its directory at byte 512, and one table at byte 1024.
std::vector<Input> seeds() {
  return {
      file_with({{0, "QFI\xfb\0\0\0\3"sv},
                 {23, "\x09"},
                 {29, "\1"},
                 {46, "\2"},
                 {518, "\4"},
                 {1030, "\6"}}),
      file_with({{0, "QFI\xfb\0\0\0\1"sv},
                 {29, "\1"},
                 {32, "\x09\6"},
                 {46, "\2"},
                 {518, "\4"},
                 {1030, "\6"}}),
      file_with(
          {{0, "QED"}, {5, "\2"}, {8, "\1"}, {41, "\2"}, {50, "\1"}, {513, "\4"}, {1025, "\6"}}),
      file_with({{0, "KDMV"},
                 {12, "\x40"},
                 {20, "\1"},
                 {44, "\x40"},
                 {56, "\1"},
                 {512, "\2"},
                 {1024, "\3"}}),
      file_with({{64, "\x7f\x10\xda\xbe"}, {345, "\4"}, {377, "\2"}, {388, "\1"}}),
      file_with({{450, "\x83"}, {454, "\1"}, {458, "\7"}, {510, "\x55\xaa"}}),
      file_with({{512, "EFI PART"}, {544, "\7"}}),
      file_with({{512, "LABELONE"}, {532, " "}, {536, "LVM2 001"}}),
      file_with({{1028, "\4"}, {1080, "\x53\xef"}}),
      file_with({{124, "00000000100"}, {257, "ustar"}})};
}

void run_input(Bytes input) {
  const Bytes tail = input.last(std::min(input.size(), kFormatTailBytes));
  if (const std::optional<ImageFormat> format = recognize_format(input, tail)) {
    VARVE_ASSERT(!format->name.empty());
  }
  if (check_raw_length("it", input.size(), input, tail)) {
    VARVE_ASSERT(check_raw_length("it", input.size() + 1, input, tail));
  }
  std::uint64_t read_bytes = 0;
  std::ignore = find_needed_lengths(input.size(), [&](std::uint64_t offset, MutableBytes into) {
    VARVE_ASSERT(offset <= input.size() && into.size() <= input.size() - offset);
    std::ranges::copy(input.subspan(offset, into.size()), into.begin());
    read_bytes += into.size();
    return Result<>();
  });
  VARVE_ASSERT(read_bytes <= input.size() + kMiB);
}

const Target kTarget("image", seeds, run_input);

}  // namespace
}  // namespace varve::fuzz::image_target

#include "nbd/server/chunk_export.h"

#include <algorithm>

#include "store/chunk/bundle.h"

namespace varve {

wire::ExportProperties ChunkExport::properties() const {
  namespace flag = wire::export_flag;
  return {wire::kChunkExportBytes, flag::kHasFlags | flag::kFlush | flag::kFua};
}

Task<Result<>> ChunkExport::read(std::uint64_t offset, MutableBytes into) {
  const std::vector<Range> ranges = std::exchange(query_, {});
  if (offset == wire::kImportOffset) {
    const Bytes text = wire::bytes_of(wire::shortened(obstacle_, into.size()));
    std::fill(std::ranges::copy(text, into.begin()).out, into.end(), std::byte{});
    co_return Result<>();
  }
  if (offset != wire::kBundleOffset || into.size() < wire::kAnswerHeaderBytes) {
    co_return not_a_disk();
  }
  Disk& disk = plain_->disk();
  const MutableBytes room = into.subspan(wire::kAnswerHeaderBytes);
  const Result<BundleRead> found = co_await disk.read_bundle(ranges, room);
  if (!found) co_return failure_of(found);
  std::ranges::fill(room.subspan(found->bundle_bytes), std::byte{});
  if (ranges.empty() && !room.empty() && disk.has_room_uncompressed()) room[0] = wire::kHasRoomMark;

  wire::Message header;
  wire::append_answer_header(header, {static_cast<std::uint32_t>(found->bundle_bytes),
                                      {disk.size(), disk.is_read_only(), found->packing},
                                      found->hole_ahead});
  std::ranges::copy(header, into.begin());
  co_return Result<>();
}

std::size_t ChunkExport::unpadded_size(Bytes answer) const {
  const std::optional<wire::AnswerHeader> header = wire::parse_answer_header(answer);
  if (!header) return answer.size();
  return std::min(wire::kAnswerHeaderBytes +
                      std::max<std::size_t>(header->bundle_bytes, sizeof wire::kHasRoomMark),
                  answer.size());
}

Task<Result<>> ChunkExport::write(std::uint64_t offset, Bytes data) {
  if (offset == wire::kBundleOffset) {
    Result<> stored = co_await plain_->disk().write_bundle(data);
    if (!stored) obstacle_ = stored.error().message;
    co_return stored;
  }
  if (offset == wire::kImportOffset && data.size() == sizeof(wire::ImportStep)) {
    const Result<> taken = co_await take_import_step(wire::load<wire::ImportStep>(data));
    const bool is_hindered = !taken && taken.error().code == Errc::busy;
    obstacle_ = is_hindered ? taken.error().message : "";
    co_return is_hindered ? Result<>() : taken;
  }
  if (offset != wire::kQueryOffset) co_return not_a_disk();
  const std::optional<std::vector<Range>> ranges = wire::parse_query(data);
  query_ = ranges.value_or(std::vector<Range>());
  if (ranges) co_return Result<>();
  co_return fail(Errc::invalid, "the query is malformed, or has more than {} ranges",
                 kMaxQueryRanges);
}

Task<Result<>> ChunkExport::take_import_step(wire::ImportStep step) {
  Disk& disk = plain_->disk();
  switch (step) {
    case wire::ImportStep::claim:
    case wire::ImportStep::claim_by_force:
      // Without that right it still succeeds if nobody is in the way.
      co_return disk.claim_for_import(step == wire::ImportStep::claim_by_force &&
                                      may_force_(disk.volume_name()));
    case wire::ImportStep::begin:
      co_return co_await disk.begin_import();
    case wire::ImportStep::finish:
      co_return co_await disk.finish_import();
    case wire::ImportStep::admit_writer:
      co_return disk.admit_writer();
  }
  co_return fail(Errc::invalid, "an import has no step {}", raw(step));
}

}  // namespace varve

// The bytes of any NBD export. It reads ahead, and does not read what the server calls zeroes.
#pragma once

#include <deque>

#include "nbd/tools/image/qemu_nbd.h"
#include "nbd/tools/image/source.h"

namespace varve {

class NbdSource final : public ImageSource {
 public:
  /// `server`, if there is one, is kept for as long as the link.
  NbdSource(Link link, std::unique_ptr<QemuNbd> server)
      : server_(std::move(server)), size_(link.size()), link_(std::move(link)) {}

  [[nodiscard]] std::optional<std::uint64_t> size() const override { return size_; }
  [[nodiscard]] Result<std::optional<PlainBlock>> next() override;

 private:
  struct Reading {
    PlainBlock block;
    std::vector<Result<Link::Ticket>> tickets;
  };

  /// The next range that may hold data, from position_ on. Empty, and at the end, if there is none.
  [[nodiscard]] Result<Range> next_data();
  [[nodiscard]] Result<> read_ahead();

  std::unique_ptr<QemuNbd> server_;
  std::uint64_t size_;
  std::uint64_t position_ = 0;
  std::deque<Range> data_;
  std::uint64_t mapped_end_ = 0;
  std::deque<Reading> readings_;
  /// Last, so that it is closed before the memory of its requests goes.
  Link link_;
};

}  // namespace varve

// A small store in which every feature of the format is in use.
#pragma once

#include <string>

namespace varve::test {

/// Makes the files `store` and `mirror` in the folder. They name each other by those relative
/// paths. They are as a power cut has left them, with a log to replay and background work to
/// finish.
void write_sample_store(const std::string& folder);

}  // namespace varve::test

# Reads the eight-area tables into the arrays of wrl_8area.cpp. Positions count from 0.
read_data <- function(folder) {
  read <- function(name) read.csv(file.path(folder, "data", paste0(name, ".csv")), check.names = FALSE)
  areas <- read("areas")
  labels <- list(
    year = 1975:2022, step = 1:6, area = areas$area, to_area = areas$area, age = 1:3,
    sex = c("female", "male"), length = seq(51, 121, 2), to_length = seq(51, 121, 2),
    fleet = c("commercial", "recreational", "monitoring", "ibss", "iss"),
    growth_group = unique(areas$growth_group)
  )
  bins <- as.character(labels$length)
  positions <- function(rows, axes) sapply(axes, function(a) match(rows[[a]], labels[[a]], 0L) - 1L)
  spread <- function(rows, axes, column, default = NA) {
    values <- array(default, lengths(labels[axes]))
    values[positions(rows, axes) + 1L] <- rows[[column]]
    values
  }
  # One row for each year and bin of a wide table with ranges of years.
  long <- function(rows) {
    span <- rows$last_year - rows$first_year + 1
    rows <- cbind(rows[rep(seq_along(span), span), ], year = sequence(span, rows$first_year))
    keys <- rows[rep(seq_len(nrow(rows)), length(bins)), setdiff(names(rows), bins)]
    cbind(keys, length = rep(labels$length, each = nrow(rows)), value = unlist(rows[bins], use.names = FALSE))
  }
  group <- function(rows, axes) as.integer(factor(do.call(paste, rows[axes]))) - 1L

  growth <- spread(read("growth"), c("length", "to_length", "sex", "growth_group"), "probability", 0)
  white <- spread(read("whites"), c("age", "area", "step"), "white", 0L)
  routes <- read("routes")
  routes <- routes[order(match(routes$area, labels$area)), ]
  # The template's equilibrium relies on these.
  stopifnot(with(read("growth"), to_length >= length), routes$age == 2, !anyDuplicated(routes$area))

  recruit_share <- array(NA, lengths(labels[c("length", "sex", "area")]))
  recruits <- read("recruit_length")
  for (i in seq_len(nrow(recruits))) {
    below <- pnorm(labels$length[-1], recruits$mean[i], recruits$sd[i])
    at <- positions(recruits, c("sex", "area"))[i, ] + 1
    recruit_share[, at[1], at[2]] <- diff(c(0, below, 1))
  }

  index <- read("index")
  samples <- subset(read("lengths"), fleet != "iss")
  counts <- as.matrix(samples[bins])
  puerulus <- read("puerulus")
  row_axes <- c("year", "step", "area", "fleet", "sex")
  list(
    duration = read("steps")$duration,
    moults = as.integer(labels$step %in% c(2, 5)),
    landings = spread(read("catch"), c("fleet", "area", "step", "year"), "catch_kg", 0),
    growth = growth[, , , match(areas$growth_group, labels$growth_group)],
    weight = spread(read("weight"), c("length", "sex"), "weight_kg"),
    eggs = spread(read("eggs"), c("length", "area"), "eggs"),
    selectivity = spread(long(read("selectivity")), c("length", "sex", "fleet", "year"), "value"),
    legal = spread(long(read("legal")), c("length", "sex", "area", "step", "year"), "value"),
    retained = spread(read("retained"), c("area", "step", "year"), "retained", 1),
    white = white,
    recruit_share = recruit_share,
    over_76 = pmin(pmax((labels$length + 2 - 76) / 2, 0), 1),
    routes = positions(routes, c("area", "to_area", "step", "age")),
    creep_group = match(areas$creep_group, unique(areas$creep_group)) - 1L,
    creep_period = findInterval(labels$year, c(1976, seq(1981, 2017, 6))) - 1L,
    regions = rbind(diag(nrow(areas)), 1 * outer(unique(areas$zone), areas$zone, "=="), 1),
    usual_recruits = c(17e6, 1e6, 12e6, 2e5, 7e6, 2e5, 1.5e6, 1e5),
    index_rows = cbind(
      positions(index, row_axes), group(index, c("area", "step")), group(index, c("fleet", "area", "step"))
    ),
    index_value = index$value,
    index_cv = index$cv,
    length_rows = positions(samples, row_axes),
    length_share = counts / rowSums(counts),
    sample_size = samples$sample_size,
    puerulus_rows = positions(puerulus, c("year", "area")),
    puerulus_value = puerulus$value,
    puerulus_cv = puerulus$sd / puerulus$value,
    power = with(read("puerulus_power"), power[match(labels$area, area)])
  )
}
